"""`jaxpool app`."""


def app(*, port: int | None = None, no_browser: bool = False) -> None:
    """Open a page in your browser, to analyse files and design surveys without flags or code.

    Args:
        port: On 127.0.0.1. By default a free one is chosen.
        no_browser: Only print the page's address.
    """
    from jaxpool.app.server.serving import serve

    serve(port, browser=not no_browser)
