"""A run with many results is a screen, whose report sums them up and shows none in full."""

_MANY = 100  # results, up to which a report shows all in detail


def is_screen(n_results: int) -> bool:
    return n_results > _MANY


def n_with_plots(n_results: int) -> int:
    """Return the number of results whose plots a report shows. In a screen, nobody knows beforehand which matter."""
    return 0 if is_screen(n_results) else n_results
