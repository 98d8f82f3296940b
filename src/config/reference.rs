//! Keeps the reference page and the example file in step with the settings.
