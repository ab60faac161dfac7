"""Where people live: populations, first cases, districts and other fields, carried onto a mesh."""
