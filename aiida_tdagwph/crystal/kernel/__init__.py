"""The electron-hole interaction, and the excitons that it binds."""
