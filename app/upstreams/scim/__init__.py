"""SCIM 2.0 (RFC 7643, RFC 7644 and the cursor paging of RFC 9865), as real servers speak it."""
