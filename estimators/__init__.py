"""Pure statistics: arrays in, frozen dataclasses out. Import the module of the method you need."""
