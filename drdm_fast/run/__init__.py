"""From a problem and its settings to a trained model."""
