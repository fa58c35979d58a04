"""The equations for β and H. `fits` is the way in; `cox` serves PH, and `joint` any r."""
