"""The warning that every route shares."""


class InferenceWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""
