"""What a model remembers beside its states: stays, profiles and introductions."""
