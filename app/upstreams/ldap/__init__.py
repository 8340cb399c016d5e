"""OpenLDAP, Active Directory and other LDAP directories."""
