"""The callbacks with which `ProSparModule` runs the automatic fit."""
