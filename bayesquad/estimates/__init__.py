"""From a fitted kernel to an estimate, with its calibrated interval and diagnostics."""
