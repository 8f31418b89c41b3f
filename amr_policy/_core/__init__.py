"""The stages of a call: observe, predict, choose, execute. They know the host by its protocol."""
