package store

// sessionTables is part of schema 2.
var sessionTables []string
