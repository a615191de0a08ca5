"""The checks of nova-diskanti-status. Each says what is wrong, and the fix."""
