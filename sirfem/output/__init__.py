"""Tables, fields, pictures and the report of a run. `sirfem.Result` is the way in."""
