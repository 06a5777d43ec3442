site_name: compactseg
hooks: [docs/site.py]
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [common]
          options:
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - README.md
  - Guide:
      - docs/installing.md
      - docs/your-training.md
      - docs/segmenting.md
      - docs/study.md
      - docs/other-models.md
      - docs/training.md
      - docs/editing.md
      - docs/labels.md
      - docs/atlases.md
      - docs/evaluation.md
      - docs/sharing.md
  - Reference:
      - docs/options.md
      - docs/data.md
      - docs/result-files.md
      - docs/encodings.md
      - docs/hardware.md
      - docs/api.md
      - docs/reference.md
      - docs/results.md
  - Model cards:
      - bundles/brain_parcellation/docs/README.md
      - bundles/schaefer_parcellation/docs/README.md
      - bundles/brain_extraction/docs/README.md
  - docs/architecture.md
  - CONTRIBUTING.md
  - CHANGELOG.md
