// Package embedded is the registry inside claimgate: CNCF distribution, with no access control of its own.
package embedded

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/distribution/distribution/v3/configuration"
	"github.com/distribution/distribution/v3/registry/handlers"
	_ "github.com/distribution/distribution/v3/registry/storage/driver/filesystem" // the only driver
	"github.com/rs/zerolog"
	"github.com/sirupsen/logrus"

	"github.com/claimgate/claimgate/internal/config"
)

// Config is the storage section.
type Config struct {
	RootDirectory string `json:"rootDirectory,omitempty"`
}

// ZotKeys lists the keys of zot's storage section that claimgate lacks.
func ZotKeys() config.ZotKeys {
	return config.ZotKeys{Ignored: strings.Fields(`storage.gc storage.dedupe storage.gcdelay storage.gcinterval storage.gcmaxschedulerdelay
		storage.commit storage.retention storage.remotecache storage.cachedriver storage.storagedriver storage.subpaths storage.maxrepos storage.redirectbloburl`)}
}

// CheckStorage refuses a directory that holds zot's layout, which distribution
// would treat as empty and write beside. It changes nothing.
func CheckStorage(root string) error {
	ours := filepath.Join("docker", "registry", "v2")
	// os.DirFS follows root if it is a link, which filepath.WalkDir would not.
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil && path == "." && !errors.Is(err, fs.ErrNotExist):
			return fmt.Errorf("%s: %w", root, err)
		case err != nil || filepath.FromSlash(path) == ours:
			return fs.SkipDir
		case entry.Name() == "oci-layout" || path == "cache.db" || path == "meta.db":
			return fmt.Errorf("%s holds zot's layout (%s), which the embedded registry cannot read; nothing was changed. "+
				"Choose an empty directory and copy the images over, or keep zot and set registry.backend", root, path)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("storage.rootDirectory: %w", err)
	}
	return nil
}

// Start starts CNCF distribution on the directory root, with no access control of its own.
// root must have passed [CheckStorage].
func Start(ctx context.Context, root string, log *zerolog.Logger) (app *handlers.App, err error) {
	if err := os.MkdirAll(root, 0o750); err != nil {
		return nil, fmt.Errorf("storage.rootDirectory: %w", err)
	}
	// distribution logs through logrus's global logger.
	logrus.SetOutput(io.Discard)
	logrus.SetLevel(logrus.ErrorLevel)
	logrus.StandardLogger().ReplaceHooks(logrus.LevelHooks{logrus.ErrorLevel: {logBridge{log}}})

	cfg := &configuration.Configuration{Storage: configuration.Storage{
		"filesystem": {"rootdirectory": root},
		"delete":     {"enabled": true},
	}}
	cfg.HTTP.Secret = rand.Text()
	cfg.HTTP.RelativeURLs = true // so that no header of the caller's shapes a Location
	cfg.Catalog.MaxEntries = 1000
	cfg.Tags.MaxTags = 1000
	defer func() {
		if failure := recover(); failure != nil { // its way to report a bad start
			err = fmt.Errorf("storage: the embedded registry did not start: %v", failure)
		}
	}()
	return handlers.NewApp(ctx, cfg), nil
}

type logBridge struct{ log *zerolog.Logger }

func (logBridge) Levels() []logrus.Level { return []logrus.Level{logrus.ErrorLevel} }

func (b logBridge) Fire(entry *logrus.Entry) error {
	level := zerolog.ErrorLevel
	if status, ok := entry.Data["http.response.status"].(int); ok && status < 500 {
		level = zerolog.DebugLevel // every push asks for blobs that are not there yet
	}
	line := b.log.WithLevel(level).Str("component", "storage")
	for _, field := range []string{"vars.name", "err.code", "err.detail"} {
		if value, ok := entry.Data[field]; ok {
			line.Str(field, fmt.Sprintf("%.500v", value))
		}
	}
	line.Msg(entry.Message)
	return nil
}
