"""The files in which users describe a run, a campaign or a crystal."""
