"""Text files, tables and workbooks, however they were saved."""
