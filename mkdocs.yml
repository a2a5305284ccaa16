site_name: lowdist
site_description: Make data smaller while keeping its distances, with a certificate measured on the data.
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site asks no other host for anything.
  features: [navigation.sections, navigation.footer, search.highlight]
extra_css: [tools/site.css]

# Only what a repository browser renders too, so no admonitions, tabs or TeX.
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that a repository browser gives.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Choose how to shrink vectors: guides/advise.md
      - Compress vectors: guides/compress.md
      - Reduce dimensions: guides/reduce.md
      - Project at random: guides/projections.md
      - Audit an embedding: guides/audit.md
      - Embed a graph or a table: guides/embed.md
      - Sketch a stream: guides/sketch.md
      - Serve searches: guides/compact-index.md
      - Keep an index up to date: guides/service.md
      - Search exactly: guides/search.md
      - Search hashes, names and places: guides/bits-and-places.md
      - Find duplicates and leaks: guides/duplicates.md
      - Load a vector store: guides/stores.md
      - Measure an index: guides/evaluate.md
      - Use scikit-learn: guides/sklearn.md
      - Use LangChain: guides/langchain.md
      - Scale out: guides/scaling.md
  - Reference:
      - Installation: reference/install.md
      - Details of each job:
          - advise: reference/advise.md
          - compress: reference/compress.md
          - reduce: reference/reduce.md
          - Random projections: reference/projections.md
          - audit and recall: reference/audit.md
          - evaluate: reference/evaluate.md
          - embed: reference/embed.md
          - Spaces: reference/spaces.md
          - Sketches: reference/sketch.md
          - Exact search: reference/search.md
          - duplicates: reference/duplicates.md
          - The compact index: reference/compact-index.md
      - Python API:
          - All names: reference/api.md
          - reference/api/advise.md
          - reference/api/compress.md
          - reference/api/reduce.md
          - reference/api/audit.md
          - reference/api/evaluate.md
          - reference/api/embed.md
          - reference/api/geometry.md
          - reference/api/spaces.md
          - reference/api/search.md
          - reference/api/compact-index.md
          - reference/api/sketch.md
          - reference/api/files.md
          - reference/api/errors.md
          - reference/api/sklearn.md
          - reference/api/langchain.md
      - Command line: reference/cli.md
      - Messages and exit codes: reference/messages.md
      - File formats:
          - Overview: reference/formats.md
          - reference/formats/tables.md
          - reference/formats/json.md
          - reference/formats/bits.md
          - reference/formats/shards.md
          - reference/formats/scientific.md
          - reference/formats/output.md
          - reference/formats/saved.md
          - reference/formats/compact-index.md
          - reference/formats/langchain.md
      - Guarantees: reference/guarantees.md
      - Limits: reference/limits.md
      - Threads: reference/threads.md
      - Upgrading: reference/upgrading.md
  - Why it is true:
      - Theory: theory.md
      - Methods:
          - Audit: methods/audit.md
          - Recall: methods/recall.md
          - Compress: methods/compress.md
          - Reduce: methods/reduce.md
          - Random projections: methods/projections.md
          - Embed: methods/embed.md
          - Sketch: methods/sketch.md
          - Exact search: methods/search.md
          - The compact index: methods/compact-index.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
