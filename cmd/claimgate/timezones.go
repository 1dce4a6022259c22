package main

// Conditions such as req.time.getHours('Europe/Lisbon') need time zones, and the image has no files of them.
import _ "time/tzdata"
