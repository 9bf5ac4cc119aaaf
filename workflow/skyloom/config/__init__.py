"""The workflow's configuration: its schema, its loading, and its commented form."""
