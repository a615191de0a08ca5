project = "nova-diskanti"
extensions = ["oslo_config.sphinxext"]
exclude_patterns = ["_build"]
html_show_copyright = False
