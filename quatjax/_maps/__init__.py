"""The maps. Each file holds kernels on components, their JVP rules and public forms."""
