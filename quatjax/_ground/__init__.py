"""The ground layer: input checking, components, lengths and smooth scalars."""
