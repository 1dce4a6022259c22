package config

import "reflect"

// Keep gives a setting that needs a restart its running value back, and adds its name to pending if that changed it.
func Keep[T any](pending *[]string, name string, setting *T, running T) {
	if !reflect.DeepEqual(*setting, running) {
		*pending, *setting = append(*pending, name), running
	}
}
