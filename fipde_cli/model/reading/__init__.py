"""Files as people save them: text, YAML and CSV."""
