package config

import (
	"errors"
	"fmt"
)

// Flatten returns the single errors that err joins.
func Flatten(err error) []error {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		if err == nil {
			return nil
		}
		return []error{err}
	}
	var all []error
	for _, e := range joined.Unwrap() {
		all = append(all, Flatten(e)...)
	}
	return all
}

// Under puts section before the field path of each error that err joins.
func Under(section string, err error) error {
	all := Flatten(err)
	for i, e := range all {
		all[i] = fmt.Errorf("%s.%w", section, e)
	}
	return errors.Join(all...)
}
