package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/authn"
	"github.com/claimgate/claimgate/internal/config/document"
	"github.com/claimgate/claimgate/internal/config/textfile"
)

const maxFileBytes = 16 * textfile.MiB

// Load merges the files in order and then the environment, fills in defaults
// and checks the result. The error joins all problems. Unless a file could not
// be parsed at all, the configuration comes back even with an error, so that
// the caller can look for further problems; it must not be served.
func Load(paths ...string) (*Config, error) {
	l := loader{cfg: &Config{HTTP: HTTP{Port: 8080}}}
	parsed := true
	for _, path := range paths {
		data, err := textfile.Read(path, maxFileBytes)
		var root *document.Node
		if err == nil {
			root, err = document.Parse(path, data)
		}
		if err != nil {
			l.errs, parsed = append(l.errs, err), false
			continue
		}
		l.merge(path, filepath.Dir(path), root)
	}
	if !parsed {
		return nil, errors.Join(l.errs...)
	}
	l.mergeEnvironment(reflect.TypeFor[Config](), nil)
	dir := "."
	if len(paths) > 0 {
		dir = filepath.Dir(paths[0])
	}
	l.cfg.setDefaults(dir)
	return l.cfg, errors.Join(append(l.errs, l.cfg.validate()...)...)
}

type loader struct {
	cfg  *Config
	errs []error
}

func (l *loader) merge(file, dir string, root *document.Node) {
	d := &document.Decoder{File: file, Rewrite: func(key, value string) string { return l.resolve(dir, key, value) }}
	d.Unknown = func(path string, n *document.Node) bool { return l.zotSetting(d, path, n) }
	nestAccessControl(root)
	d.Decode(root, l.cfg)
	l.errs = append(l.errs, d.Errors...)
}

// nestAccessControl moves a top-level accessControl under http, where a second one then counts as repeated.
func nestAccessControl(root *document.Node) {
	policy, http := root.Child("accessControl"), root.Child("http")
	if policy == nil {
		return
	}
	if http == nil {
		http = &document.Node{Key: "http"}
		root.Children = append(root.Children, http)
	}
	if http.Kind == document.Null {
		http.Kind = document.Object
	}
	http.Children = append(http.Children, policy)
	root.Children = slices.DeleteFunc(root.Children, func(n *document.Node) bool { return n == policy })
	nestAccessControl(root)
}

// resolve makes the value of a path key absolute, starting at dir.
func (l *loader) resolve(dir, key, value string) string {
	input := strings.HasSuffix(key, "File") || key == "cert" || key == "key"
	output := key == "rootDirectory" || key == "path" || (key == "output" || key == "audit") && value != "stdout" && value != "stderr"
	if value == "" || !input && !output {
		return value
	}
	value = absolute(dir, value)
	if input {
		l.cfg.Files = append(l.cfg.Files, value)
	}
	return value
}

func absolute(dir, path string) string {
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

// mergeEnvironment applies CLAIMGATE_HTTP_PORT and the like to the single values below t.
// Other CLAIMGATE_ variables are left alone: the client commands and Kubernetes set some.
func (l *loader) mergeEnvironment(t reflect.Type, keys []string) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch t.Kind() {
	case reflect.Struct:
		for _, field := range document.Fields(t) {
			l.mergeEnvironment(field.Type, append(slices.Clip(keys), field.Key))
		}
	case reflect.Slice, reflect.Map:
	default:
		name := "CLAIMGATE_" + strings.ToUpper(strings.Join(keys, "_"))
		if value := os.Getenv(name); value != "" {
			n := &document.Node{Kind: document.Scalar, Text: value}
			for _, key := range slices.Backward(keys) {
				n.Key = key
				n = &document.Node{Kind: document.Object, Children: []*document.Node{n}}
			}
			l.merge("$"+name, ".", n)
		}
	}
}

// Settings of zot's that claimgate lacks, by their paths in lower case.
var (
	// zotRefused decide who gets in, so to ignore one would change that.
	zotRefused = strings.Fields(`http.auth.htpasswd http.auth.ldap http.auth.openid http.auth.apikey http.auth.mtls
		http.auth.bearer.awssecretsmanager http.tls.cacert`)
	zotIgnored = strings.Fields(`extensions scheduler cluster commit releasetag binarytype goversion
		storage.gc storage.dedupe storage.gcdelay storage.gcinterval storage.gcmaxschedulerdelay storage.commit storage.retention
		storage.remotecache storage.cachedriver storage.storagedriver storage.subpaths storage.maxrepos storage.redirectbloburl
		http.realm http.alloworigin http.compat http.readtimeout http.writetimeout http.ratelimit.rate http.ratelimit.methods
		http.auth.faildelay http.auth.sessionkeysfile http.auth.sessiondriver http.auth.securesession`)
)

func (l *loader) zotSetting(d *document.Decoder, path string, n *document.Node) bool {
	switch lower := strings.ToLower(path); {
	case slices.Contains(zotRefused, lower):
		d.Errorf(n, path, "claimgate does not have this way for zot's users to sign in; remove it, and use http.auth.bearer")
	case slices.Contains(zotIgnored, lower):
		l.cfg.Warnings = append(l.cfg.Warnings, fmt.Sprintf("%s: a setting of zot's that claimgate does not have; it is ignored", path))
	default:
		return false
	}
	return true
}

func orDuration(d **authn.Duration, fallback time.Duration) {
	if *d == nil {
		*d = new(authn.Duration(fallback))
	}
}

func (c *Config) setDefaults(dir string) {
	c.HTTP.Address = cmp.Or(c.HTTP.Address, "127.0.0.1")
	c.HTTP.ExternalURL = strings.TrimSuffix(c.HTTP.ExternalURL, "/")
	c.Log.Level = cmp.Or(strings.ToLower(c.Log.Level), "info")
	c.Log.Output = cmp.Or(c.Log.Output, "stderr")
	if c.Store == (Store{}) {
		c.Store.Path = absolute(dir, "claimgate.db")
	}
	orDuration(&c.APIKeys.MaxLifetime, time.Hour)
	orDuration(&c.APIKeys.Lifetime, min(15*time.Minute, time.Duration(*c.APIKeys.MaxLifetime)))
	if c.TokenService != nil {
		orDuration(&c.TokenService.Lifetime, 5*time.Minute)
	}
	if f := c.ForwardAuth; f != nil {
		f.Proxy, f.Protects = strings.ToLower(f.Proxy), cmp.Or(Protected(strings.ToLower(string(f.Protects))), ProtectsRegistry)
		if f.Protects == ProtectsCache && c.Cache == nil {
			c.Cache = &Cache{}
		}
	}
	if c.Cache != nil {
		c.Cache.Repository = cmp.Or(c.Cache.Repository, "cache")
	}
	if c.NuGet != nil {
		orDuration(&c.NuGet.KeyLifetime, 15*time.Minute)
		orDuration(&c.NuGet.KeyInterval, 30*time.Second)
	}
	if c.Exchange != nil && c.Exchange.GitHub != nil {
		c.Exchange.GitHub.APIURL = cmp.Or(c.Exchange.GitHub.APIURL, "https://api.github.com")
	}
	if c.Exchange != nil && c.Exchange.Oxide != nil {
		orDuration(&c.Exchange.Oxide.MaxDuration, time.Hour)
	}
}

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
