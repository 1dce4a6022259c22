package store

// registryTables is part of schema 2.
var registryTables []string
