"""The path of a frame: documents, `shots.ShotReader`, a calibrated `shots.Shot`, and its results."""
