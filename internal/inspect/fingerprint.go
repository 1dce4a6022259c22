package inspect

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"path/filepath"
	"strings"

	"github.com/claimgate/claimgate/internal/audit"
)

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
