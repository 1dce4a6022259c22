//go:build race

package e2e

// buildFlags puts the programs under the race detector whenever the test is.
var buildFlags = []string{"-race"}
