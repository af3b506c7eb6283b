"""Every option, once: its keyword, flag, job key, parser and help."""
