"""The Shiny application and its server. Nothing here imports JAX or pandas before the page is up."""
