"""What several tools share: timing, counting instructions, and tables in Markdown pages."""
