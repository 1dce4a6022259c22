package client

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
)

// dockerConfig is Docker's config.json. all keeps the settings that the other fields leave out.
type dockerConfig struct {
	all         map[string]json.RawMessage
	Auths       map[string]json.RawMessage `json:"auths"`
	CredsStore  string                     `json:"credsStore"`
	CredHelpers map[string]string          `json:"credHelpers"`
}

func parseDockerConfig(path string, content []byte) (dockerConfig, error) {
	var cfg dockerConfig
	if len(bytes.TrimSpace(content)) > 0 && errors.Join(json.Unmarshal(content, &cfg.all), json.Unmarshal(content, &cfg)) != nil {
		return cfg, fmt.Errorf("%s is not a valid Docker configuration, and was left as it is", path)
	}
	if cfg.all == nil {
		cfg.all = map[string]json.RawMessage{}
	}
	if cfg.Auths == nil {
		cfg.Auths = map[string]json.RawMessage{}
	}
	return cfg, nil
}

// DockerConfig prepares Docker's config.json at path for the entry of host.
func DockerConfig(path, host string) (*File, error) {
	f := &File{path: path, edit: func(content []byte, secret string) ([]byte, error) {
		cfg, err := parseDockerConfig(path, content)
		if err != nil {
			return nil, err
		}
		cfg.Auths[host] = fmt.Appendf(nil, `{"auth":%q}`, base64.StdEncoding.EncodeToString([]byte(loginName+":"+secret)))
		if cfg.all["auths"], err = json.Marshal(cfg.Auths); err != nil {
			return nil, err
		}
		out, err := json.MarshalIndent(cfg.all, "", "\t")
		return append(out, '\n'), err
	}}
	content, err := f.open()
	if err != nil {
		return nil, err
	}
	cfg, err := parseDockerConfig(path, content)
	if cfg.CredsStore != "" || cfg.CredHelpers[host] != "" {
		f.Warning = fmt.Sprintf("%s names a credential helper for %s, which Docker will ask instead; use another DOCKER_CONFIG, or claimgate's own helper", path, host)
	}
	return f, err
}
