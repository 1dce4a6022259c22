// Package importer converts the settings of other systems. What it cannot carry
// over it names, and where leaving that out would widen access it closes instead.
package importer

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/claimgate/claimgate/internal/cli/terminal"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/config/textfile"
	"github.com/claimgate/claimgate/internal/door/cache"
	"github.com/claimgate/claimgate/internal/door/exchange"
	"github.com/claimgate/claimgate/internal/door/tokenreview"
)

// Formats lists what can be imported.
var Formats = []string{"oidcx", "ncps", "kubernetes"}

type conversion struct {
	paths []string
	out   struct {
		config.Config
		TokenReview tokenreview.Config `json:"tokenReview,omitzero"`
		Cache       *cache.Config      `json:"cache,omitempty"`
		Exchange    *exchange.Config   `json:"exchange,omitempty"`
	}
	notes []string
	// unknown holds the paths of the source's keys that were not read.
	unknown []string
}

// Convert merges the files and returns claimgate's configuration as YAML. The notes are also at its top, as comments.
func Convert(format string, paths ...string) (output []byte, notes []string, err error) {
	c := &conversion{paths: paths}
	switch format {
	case "oidcx":
		err = c.oidcx()
	case "ncps":
		err = c.ncps()
	case "kubernetes":
		err = c.kubernetes()
	default:
		err = fmt.Errorf("the format must be one of %s", strings.Join(Formats, ", "))
	}
	if err != nil {
		return nil, nil, err
	}
	slices.Sort(c.unknown)
	for _, path := range slices.Compact(c.unknown) {
		c.note("%s: not carried over", path)
	}
	output, err = c.render(format)
	return output, c.notes, err
}

func (c *conversion) note(format string, args ...any) {
	c.notes = append(c.notes, terminal.Safe(fmt.Sprintf(format, args...)))
}

// read merges the files into source, and gathers the keys that it lacks.
func (c *conversion) read(source any) error {
	var errs []error
	for _, path := range c.paths {
		data, err := textfile.Read(path, 16*textfile.MiB)
		if err != nil {
			return err
		}
		root, err := document.Parse(path, data)
		if err != nil {
			return err
		}
		decoder := document.Decoder{File: path, Unknown: func(key string, _ *document.Node) bool {
			c.unknown = append(c.unknown, key)
			return true
		}}
		decoder.Decode(root, source)
		errs = append(errs, decoder.Errors...)
	}
	return errors.Join(errs...)
}

// absolute resolves a path from the first file's directory, since the output may be saved anywhere.
func (c *conversion) absolute(key, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	resolved, err := filepath.Abs(filepath.Join(filepath.Dir(c.paths[0]), path))
	if err != nil {
		return path
	}
	c.note("%s: the relative path was taken to start at the settings file", key)
	return resolved
}

// render goes through JSON, which YAML can read, to keep the json tags' names and order.
func (c *conversion) render(format string) ([]byte, error) {
	data, err := json.Marshal(c.out)
	if err != nil {
		return nil, err
	}
	var root yaml.Node
	if err := yaml.Unmarshal(data, &root); err != nil {
		return nil, err
	}
	for pending := []*yaml.Node{&root}; len(pending) > 0; pending = append(pending[1:], pending[0].Content...) {
		pending[0].Style = 0
	}
	var out bytes.Buffer
	fmt.Fprintf(&out, "# Imported from %s. Review it, then run: claimgate check FILE\n", format)
	for _, note := range c.notes {
		fmt.Fprintf(&out, "# - %s\n", note)
	}
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	err = errors.Join(encoder.Encode(&root), encoder.Close())
	return out.Bytes(), err
}
