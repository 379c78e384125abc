site_name: quatjax
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - conventions.md
  - mathematics.md
  - groups.md
  - motion.md
  - robots.md
  - vision.md
  - learning.md
  - uncertainty.md
  - poses.md
  - least_squares.md
  - fitting.md
  - recipes.md
  - checking.md
  - pytorch.md
  - fuse.md
  - gpu.md
  - files.md
  - migrating.md
  - performance.md
  - Reference:
      - reference/rotations.md
      - reference/modules.md
      - reference/tools.md
  - architecture.md
  - contributing.md
  - changelog.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
