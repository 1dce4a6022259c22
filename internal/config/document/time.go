package document

import (
	"errors"
	"strings"
	"time"
)

// ParseTime reads RFC 3339, also as YAML, TOML and databases spell it: with a space for the T, or before the zone.
func ParseTime(text string) (time.Time, error) {
	text = strings.Join(strings.Fields(strings.ToUpper(text)), " ")
	if len(text) > len(time.DateOnly) && text[len(time.DateOnly)] == ' ' {
		text = strings.Replace(text, " ", "T", 1)
	}
	text = strings.Replace(strings.ReplaceAll(text, " ", ""), "UTC", "Z", 1)
	for _, clock := range []string{"T15:04:05", "T15:04"} {
		for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
			if t, err := time.Parse(time.DateOnly+clock+zone, text); err == nil {
				return t, nil
			}
		}
	}
	return time.Time{}, errors.New("want a date, a time and a zone, such as 2026-03-04 10:00:00Z or 2026-03-04T11:00:00+01:00")
}
