"""The parts of the urban change model."""
