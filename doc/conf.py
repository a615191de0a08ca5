project = "nova-diskanti"
extensions = ["oslo_config.sphinxext", "sphinxarg.ext"]
exclude_patterns = ["_build"]
html_show_copyright = False
# Help texts name flags, whose two hyphens must not become a dash.
smartquotes = False
