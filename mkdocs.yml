site_name: jaxpool
site_description: Prevalence from pooled tests, in JAX
strict: true
use_directory_urls: false # so that the pages also open from disk
hooks: [tools/site.py]
plugins: [search, offline]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  palette: { primary: teal }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
