package door

import (
	"errors"
	"slices"
	"time"

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/state/history"
)

// Config is a whole configuration: the shared sections and the doors.
type Config struct {
	*config.Config
	Trust Trust
	Doors []Door
	// Specs[i] describes Doors[i].
	Specs []Spec
}

// Loader says where a configuration comes from, and which doors it can have.
type Loader struct {
	config.Sources
	// Doors returns new, empty doors. The first is the one that explain asks by default.
	Doors func() []Door
}

// Blank returns a configuration in which nothing is set, to ask about the doors themselves.
func (l Loader) Blank() *Config {
	cfg := &Config{Config: &config.Config{}, Doors: l.Doors()}
	cfg.describe()
	return cfg
}

// Load reads and checks the configuration. The results are as for [config.Load].
func (l Loader) Load() (*Config, error) {
	cfg := &Config{Doors: l.Doors()}
	var err error
	if cfg.Config, err = config.Load(l.Sources, cfg.sections()...); cfg.Config == nil {
		return nil, err
	}
	for _, d := range cfg.Doors {
		d.Defaults(cfg)
	}
	cfg.describe()
	check := cfg.Checker()
	cfg.Trust.check(cfg, check)
	for _, d := range cfg.Doors {
		d.Check(cfg, check)
	}
	cfg.checkAudiences(check)
	// With no other door on, the operator is likely to be building up a registry.
	usesPolicy := cfg.Any(func(s Spec) bool { return s.UsesPolicy }) || !cfg.Any(func(s Spec) bool { return s.OwnRules })
	check.WarnIf(cfg.HTTP.AccessControl == nil && len(cfg.Issuers()) > 0 && usesPolicy,
		"http.accessControl", "not set, so every authenticated identity may do everything")
	return cfg, errors.Join(cfg.clashes(), err, check.Err())
}

func (c *Config) sections() []any {
	sections := []any{&c.Trust}
	for _, d := range c.Doors {
		sections = append(sections, d)
	}
	return sections
}

func (c *Config) describe() {
	specs := make([]Spec, len(c.Doors))
	for i, d := range c.Doors {
		specs[i] = d.Describe(c)
	}
	c.Specs = specs
}

// JSONSchema returns the schema of a configuration file.
func (c *Config) JSONSchema() ([]byte, error) { return config.Schema(c.sections()...) }

// MarshalJSON returns c as one file. It holds any secret that stands inline.
func (c *Config) MarshalJSON() ([]byte, error) { return c.Marshal(c.sections()...) }

// Find returns the door of type T, or nil if the list lacks it.
func Find[T Door](c *Config) (found T) {
	for _, d := range c.Doors {
		if found, ok := d.(T); ok {
			return found
		}
	}
	return found
}

// Any reports whether a door that is on passes the test.
func (c *Config) Any(test func(Spec) bool) bool {
	return slices.ContainsFunc(c.Specs, func(s Spec) bool { return s.On && test(s) })
}

// NeedsStore reports whether anything that is on keeps state.
func (c *Config) NeedsStore() bool {
	return c.History.Enabled || c.Any(func(s Spec) bool { return s.NeedsStore || s.MintsKeys })
}

// HistorySettings returns the part of c that concerns the history.
func (c *Config) HistorySettings() history.Settings {
	return history.Settings{Enabled: c.History.Enabled, Retention: time.Duration(c.History.Retention), StoreInUse: c.NeedsStore()}
}

// Names returns the names of all doors.
func (c *Config) Names() []string {
	names := make([]string, len(c.Specs))
	for i, spec := range c.Specs {
		names[i] = spec.Name
	}
	return names
}

// Params returns the parameters of all doors, each once.
func (c *Config) Params() []Param {
	var all []Param
	for _, spec := range c.Specs {
		for _, p := range spec.Params {
			if !slices.ContainsFunc(all, func(known Param) bool { return known.Key == p.Key }) {
				all = append(all, p)
			}
		}
	}
	return all
}

// Succeed prepares c to replace running, by each door's [Spec.Reload].
func (c *Config) Succeed(running *Config) (pending []string, err error) {
	for _, spec := range c.Specs {
		if spec.Reload == nil {
			continue
		}
		kept, err := spec.Reload(running)
		if err != nil {
			return nil, err
		}
		pending = append(pending, kept...)
	}
	c.describe()
	return pending, nil
}

// NeedAdmission is for a door that guards a registry: someone must be able to get in.
func (c *Config) NeedAdmission(check *config.Checker) {
	admits := len(c.Issuers()) > 0 || c.HTTP.Auth.Bearer.Cert != ""
	if policy := c.HTTP.AccessControl; policy != nil {
		for _, repository := range policy.Repositories {
			admits = admits || len(repository.AnonymousPolicy) > 0
		}
	}
	check.Need(admits, "http.auth.bearer", "a registry needs an oidc issuer, a cert or an anonymousPolicy; claimgate never runs an open one")
}
