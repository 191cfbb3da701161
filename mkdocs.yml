site_name: simstudy
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
extra_css: [tools/site.css]
hooks: [docs/tools/hooks.py]
exclude_docs: "tools/*.py\n__pycache__"
markdown_extensions: [pymdownx.superfences, pymdownx.highlight]
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
nav:
  - index.md
  - Start: [tutorial.md, gallery.md, from-r.md, CHANGELOG.md]
  - Write a study: [plugins.md, studies.md, kinds.md, r.md, batches.md]
  - Run it: [running.md, revising.md, clusters.md]
  - Report it: [answers.md, measures.md, reporting.md, handing-on.md, external.md]
  - Causal effects: [real-data.md, default-estimator.md, functionals.md, estimators.md, replication.md]
  - Look up: [reference.md, commands.md, results.md, performance.md, SECURITY.md, architecture.md]
