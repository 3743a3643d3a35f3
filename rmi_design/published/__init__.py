"""The five papers' own bounds, a file each. docs/methods/ lists every departure from the print."""
