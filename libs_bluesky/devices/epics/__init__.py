"""Devices on EPICS Channel Access. ``libs_bluesky.devices.load_instrument`` builds them from a file."""
