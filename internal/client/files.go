package client

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/claimgate/claimgate/internal/textfile"
)

// loginName is ignored by claimgate, but some clients need one.
const loginName = "oidc"

// File is a file of credentials that has been read and understood, and is ready for one more.
// Reading comes first so that a token is not spent on a file that cannot be written back.
type File struct {
	path   string
	render func(secret string) ([]byte, error)
	// Warning, if set, says why the entry might not be used.
	Warning string
}

func readIfPresent(path string) ([]byte, error) {
	data, err := textfile.Read(path, 16*textfile.MiB)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// Save replaces the file in one step, with mode 0600.
func (f File) Save(secret string) error {
	data, err := f.render(secret)
	if err != nil {
		return err
	}
	path := f.path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), ".claimgate-*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	_, err = temp.Write(data)
	if err = errors.Join(err, temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}

// DockerConfig prepares Docker's config.json at path for the entry of host.
func DockerConfig(path, host string) (File, error) {
	data, err := readIfPresent(path)
	if err != nil {
		return File{}, err
	}
	var doc map[string]json.RawMessage
	var known struct {
		Auths       map[string]json.RawMessage `json:"auths"`
		CredsStore  string                     `json:"credsStore"`
		CredHelpers map[string]string          `json:"credHelpers"`
	}
	if len(bytes.TrimSpace(data)) > 0 {
		if err := errors.Join(json.Unmarshal(data, &doc), json.Unmarshal(data, &known)); err != nil {
			return File{}, fmt.Errorf("%s is not a valid Docker configuration, and was left as it is", path)
		}
	}
	if doc == nil {
		doc = map[string]json.RawMessage{}
	}
	if known.Auths == nil {
		known.Auths = map[string]json.RawMessage{}
	}
	f := File{path: path, render: func(secret string) ([]byte, error) {
		known.Auths[host] = fmt.Appendf(nil, `{"auth":%q}`, base64.StdEncoding.EncodeToString([]byte(loginName+":"+secret)))
		auths, err := json.Marshal(known.Auths)
		if err != nil {
			return nil, err
		}
		doc["auths"] = auths
		out, err := json.MarshalIndent(doc, "", "\t")
		return append(out, '\n'), err
	}}
	if known.CredsStore != "" || known.CredHelpers[host] != "" {
		f.Warning = fmt.Sprintf("%s names a credential helper for %s, which Docker will ask instead; use another DOCKER_CONFIG, or claimgate's own helper", path, host)
	}
	return f, nil
}

// netrcToken finds a macro with its body, a comment, or a word.
var netrcToken = regexp.MustCompile(`(?s)macdef[ \t].*?(?:\n\n|\z)|#[^\n]*|"(?:\\.|[^"\\])*"|\S+`)

// netrcValue is the word after a keyword, which may begin with any character.
var netrcValue = regexp.MustCompile(`\A\s+("(?:\\.|[^"\\])*"|\S+)`)

// Netrc prepares the netrc file at path for the entry of host.
func Netrc(path, host string) (File, error) {
	data, err := readIfPresent(path)
	if err != nil {
		return File{}, err
	}
	var kept strings.Builder
	dropping := false
	for rest := string(data); ; {
		span := netrcToken.FindStringIndex(rest)
		if span == nil {
			if !dropping {
				kept.WriteString(rest)
			}
			break
		}
		word, end, value := rest[span[0]:span[1]], span[1], ""
		takesValue := word == "machine" || word == "login" || word == "password" || word == "account"
		if match := netrcValue.FindStringSubmatch(rest[end:]); takesValue && match != nil {
			end, value = end+len(match[0]), strings.Trim(match[1], `"`)
		}
		if word == "machine" || word == "default" {
			dropping = word == "machine" && strings.EqualFold(value, host)
		}
		if !dropping || !takesValue {
			kept.WriteString(rest[:end])
		}
		rest = rest[end:]
	}
	return File{path: path, render: func(secret string) ([]byte, error) {
		// It goes first, since a default entry ends the search. Some versions of curl need the login.
		others := strings.TrimLeft(kept.String(), "\n")
		if others != "" && !strings.HasSuffix(others, "\n") {
			others += "\n"
		}
		return fmt.Appendf(nil, "machine %s login %s password %s\n%s", host, loginName, secret, others), nil
	}}, nil
}

// AppendOutput adds name=value to a step's output file, which others also write to.
func AppendOutput(path, name, value string) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	line, last := name+"="+value+"\n", []byte{'\n'}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		// A runner's file may belong to another user. It then keeps its mode, and the runner must still be able to read it.
		if ownedBySelf(info) {
			_ = f.Chmod(0o600)
		}
		if _, _ = f.ReadAt(last, max(info.Size()-1, 0)); last[0] != '\n' {
			line = "\n" + line
		}
	}
	_, err = f.WriteString(line)
	return errors.Join(err, f.Close())
}
