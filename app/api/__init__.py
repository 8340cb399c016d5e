"""The JSON API's routes, one module per subject. `app.web.routing` says how to declare one."""
