package store

// historyTables is part of schema 2.
var historyTables []string
