package inspect

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/door"
)

// sections is a configuration as JSON: its top-level keys, and in place of http the keys below that, as http.KEY.
type sections map[string]json.RawMessage

func (e *Explainer) sections() (sections, error) {
	var top, http sections
	text, err := e.env.Config.MarshalJSON()
	if err == nil {
		err = json.Unmarshal(text, &top)
	}
	if err == nil && top["http"] != nil {
		err = json.Unmarshal(top["http"], &http)
	}
	delete(top, "http")
	for key, value := range http {
		top["http."+key] = value
	}
	return top, err
}

func (s sections) remove(key string) {
	maps.DeleteFunc(s, func(known string, _ json.RawMessage) bool { return strings.EqualFold(known, key) })
}

func (s sections) file() ([]byte, error) {
	top, http := map[string]any{}, sections{}
	for key, value := range s {
		if below, ok := strings.CutPrefix(key, "http."); ok {
			http[below], top["http"] = value, http
		} else {
			top[key] = value
		}
	}
	return json.Marshal(top)
}

// operational names the sections that take no part in a verdict, and in which replicas may differ.
var operational = []string{"$schema", "log", "store", "storage", "history", "http.address", "http.port", "http.tls", "http.shutdownDelay"}

// Recording returns the settings for the records of this configuration's decisions. history counts only if it is enabled.
func (e *Explainer) Recording(history audit.Keeper) audit.Settings {
	cfg := e.env.Config
	settings := audit.Settings{Claims: cfg.Log.AuditClaims}
	if cfg.History.Enabled {
		settings.History = history
	}
	if cfg.History.Enabled || cfg.Log.AuditClaims {
		settings.Config = e.Fingerprint()
	}
	return settings
}

// Fingerprint identifies the configuration in records. It does not depend on the files' form, comments or place.
func (e *Explainer) Fingerprint() string { return e.fingerprint() }

func (e *Explainer) computeFingerprint() string {
	all, _ := e.sections() // what was decoded can be encoded
	for _, key := range operational {
		all.remove(key)
	}
	text, _ := all.file()
	var names []string
	for _, path := range e.env.Config.Files {
		whole, _ := json.Marshal(path)
		names = append(names, string(whole), filepath.Base(path))
	}
	text = []byte(strings.NewReplacer(names...).Replace(string(text)))
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:8])
}

// Amended returns the offline explainer of this configuration with the sections
// that text has, each of which replaces its namesake whole. The keys below http count
// as sections. It reads neither files nor the environment. name stands in errors.
func (e *Explainer) Amended(name string, text []byte) (*Explainer, error) {
	root, err := document.Parse(name, text)
	if err != nil {
		return nil, err
	}
	kept, err := e.sections()
	if err != nil {
		return nil, err
	}
	for _, section := range root.Children {
		kept.remove(section.Key)
		if strings.EqualFold(section.Key, "accessControl") {
			kept.remove("http.accessControl")
		}
		if strings.EqualFold(section.Key, "http") {
			for _, below := range section.Children {
				kept.remove("http." + below.Key)
			}
		}
	}
	running, err := kept.file()
	if err != nil {
		return nil, err
	}
	texts := []config.Text{{Name: "the running configuration", Data: running}, {Name: name, Data: text}}
	return New(true, door.Loader{Sources: config.Sources{Texts: texts, NoEnvironment: true}, Doors: e.blankDoors})
}

func (e *Explainer) blankDoors() []door.Door {
	var blank []door.Door
	for _, d := range e.env.Config.Doors {
		blank = append(blank, reflect.New(reflect.TypeOf(d).Elem()).Interface().(door.Door))
	}
	return blank
}

// Rules names every rule that can allow a request, as a verdict would.
func (e *Explainer) Rules() []string {
	var rules []string
	add := func(present bool, name string) {
		if present {
			rules = append(rules, name)
		}
	}
	if policy := e.env.Config.HTTP.AccessControl; policy != nil {
		for _, glob := range slices.Sorted(maps.Keys(policy.Repositories)) {
			repository, path := policy.Repositories[glob], patternPath(glob)
			for i := range repository.Policies {
				rules = append(rules, fmt.Sprintf("%s.policies[%d]", path, i))
			}
			add(len(repository.DefaultPolicy) > 0, path+".defaultPolicy")
			add(len(repository.AnonymousPolicy) > 0, path+".anonymousPolicy")
		}
		add(policy.AdminPolicy != nil, "adminPolicy")
		add(len(policy.Metrics.Users) > 0, "metrics.users")
		add(len(policy.Metrics.AnonymousPolicy) > 0, "metrics.anonymousPolicy")
	}
	for _, spec := range e.env.Config.Specs {
		if spec.On {
			rules = append(rules, spec.Rules...)
		}
	}
	return rules
}

// Tied returns the paths of the patterns that had to allow l too, besides the one whose rule v names.
func (e *Explainer) Tied(l audit.Line, v door.Verdict) (paths []string) {
	if !strings.HasPrefix(v.Rule, "repositories[") {
		return nil
	}
	placeholders := map[string]string{"username": v.Identity.Username()}
	for name := range v.Identity.Vars() {
		placeholders["vars."+name] = v.Identity.Var(name)
	}
	for _, glob := range e.env.Policy.Patterns(l.Asked.Repository, placeholders) {
		if path := patternPath(glob); !strings.HasPrefix(v.Rule, path) {
			paths = append(paths, path)
		}
	}
	return paths
}

func patternPath(glob string) string { return fmt.Sprintf("repositories[%q]", glob) }
