"""De-duplicating texts in one call, and what that shares with the command."""
