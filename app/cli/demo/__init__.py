"""For `syncstead start --demo`: a made-up directory, served over SCIM, and a made-up clinic."""
