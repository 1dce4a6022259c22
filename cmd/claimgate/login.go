package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/claimgate/claimgate/internal/cli/client"
)

const loginAudienceHelp = "the token's audience (default the server's host)"

func loginCommand() *cobra.Command {
	return parent("login", "Trade the workload's token, and give the result to another tool", registryLogin(), nixLogin(), nugetLogin())
}

func (w *workloadFlags) login(cmd *cobra.Command, address string) (client.Login, *url.URL, error) {
	server, err := client.ParseServer(address)
	if err != nil {
		return client.Login{}, nil, err
	}
	c, err := client.New(w.caFile)
	return client.Login{Client: c, Source: w.source, Audience: cmp.Or(w.audience, server.Host), Waiting: func(wait time.Duration) {
		fmt.Fprintf(cmd.ErrOrStderr(), "the server asks to wait; trying again in %s\n", wait)
	}}, server, err
}

// mask keeps secret out of a GitHub Actions log.
func mask(cmd *cobra.Command, secret string) {
	if os.Getenv("GITHUB_ACTIONS") == "true" {
		fmt.Fprintln(cmd.OutOrStdout(), "::add-mask::"+strings.ReplaceAll(secret, "%", "%25"))
	}
}

// fileLogin is a login whose result goes into another tool's file.
type fileLogin struct {
	workloadFlags
	server     string
	lifetime   time.Duration
	scopes     []string
	noExchange bool
}

func (l *fileLogin) register(cmd *cobra.Command) {
	l.workloadFlags.register(cmd, loginAudienceHelp)
	f := cmd.Flags()
	f.StringVar(&l.server, "server", "", "claimgate's URL, if it is not at the same host")
	f.DurationVar(&l.lifetime, "lifetime", 0, "how long the key should last (default the server's)")
	f.StringArrayVar(&l.scopes, "scope", nil, "narrow the key, such as repository:team/app:pull,push")
	f.BoolVar(&l.noExchange, "no-exchange", false, "use the OIDC token itself instead of trading it for a key")
	cmd.MarkFlagsMutuallyExclusive("no-exchange", "scope")
	cmd.MarkFlagsMutuallyExclusive("no-exchange", "lifetime")
}

func (l *fileLogin) run(cmd *cobra.Command, address string, open func(target *url.URL) (*client.File, error)) error {
	login, target, err := l.login(cmd, address)
	if err != nil {
		return err
	}
	server, err := client.ParseServer(cmp.Or(l.server, address))
	if err != nil {
		return err
	}
	file, err := open(target)
	if err != nil {
		return failed(err)
	}
	var secret string
	if !l.noExchange {
		secret, err = login.APIKey(cmd.Context(), server, l.lifetime, l.scopes)
	}
	// The token itself would be wider or shorter-lived than what --scope and --lifetime ask for.
	if l.noExchange || errors.Is(err, client.ErrNoKeys) && l.lifetime == 0 && len(l.scopes) == 0 {
		if err != nil {
			warn(cmd, "the server does not issue API keys, so this login ends when the OIDC token does")
		}
		if secret, err = login.Token(cmd.Context(), l.source, login.Audience); err == nil && cmd.Name() == "registry" {
			err = login.CheckToken(cmd.Context(), target, secret)
		}
	}
	if err != nil {
		return failed(err)
	}
	mask(cmd, secret)
	if file.Warning != "" {
		warn(cmd, file.Warning)
	}
	return failed(file.Save(secret))
}

func registryLogin() *cobra.Command {
	var login fileLogin
	var path string
	cmd := &cobra.Command{
		Use: "registry HOST", Short: "Write a credential to Docker's config.json", Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			home, _ := os.UserHomeDir() // without one, the path starts at the working directory
			path = cmp.Or(path, filepath.Join(cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(home, ".docker")), "config.json"))
			err := login.run(cmd, args[0], func(target *url.URL) (*client.File, error) { return client.DockerConfig(path, target.Host) })
			if err == nil {
				fmt.Fprintln(cmd.ErrOrStderr(), "logged in; the credential is in", path)
			}
			return err
		},
	}
	login.register(cmd)
	cmd.Flags().StringVar(&path, "docker-config", "", "the file to write (default $DOCKER_CONFIG/config.json or ~/.docker/config.json)")
	return cmd
}

func nixLogin() *cobra.Command {
	var login fileLogin
	var path string
	cmd := &cobra.Command{
		Use: "nix URL", Short: "Write a credential to a netrc file", Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := filepath.Abs(cmp.Or(path, filepath.Join(client.ConfigDir(), "nix", "netrc")))
			if err == nil {
				err = login.run(cmd, args[0], func(target *url.URL) (*client.File, error) { return client.Netrc(path, target.Hostname()) })
			}
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "logged in; run nix with: --option netrc-file", path)
			if os.Getenv("GITHUB_OUTPUT") == "" {
				return nil
			}
			output, err := client.OpenOutput(os.Getenv("GITHUB_OUTPUT"))
			if err == nil {
				err = output.Set("netrc-file", path)
			}
			return failed(err)
		},
	}
	login.register(cmd)
	cmd.Flags().StringVar(&path, "netrc", "", "the file to write (default ~/.config/nix/netrc)")
	return cmd
}

func nugetLogin() *cobra.Command {
	var flags workloadFlags
	var username, outputPath string
	cmd := &cobra.Command{
		Use: "nuget SERVICE-INDEX --username U", Short: "Get a NuGet API key, as the step output NUGET_API_KEY or on standard output", Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			login, index, err := flags.login(cmd, args[0])
			if err != nil {
				return err
			}
			if index.Path == "" || index.Path == "/" {
				index.Path = "/v3/index.json"
			}
			var output *client.Output // opened first, so that a token is not spent in vain
			if outputPath = cmp.Or(outputPath, os.Getenv("GITHUB_OUTPUT")); outputPath != "" {
				if output, err = client.OpenOutput(outputPath); err != nil {
					return failed(err)
				}
			}
			key, err := login.NuGetKey(cmd.Context(), index, username)
			if err != nil {
				return failed(err)
			}
			mask(cmd, key)
			if output != nil {
				return failed(output.Set("NUGET_API_KEY", key))
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), key)
			return failed(err)
		},
	}
	flags.register(cmd, loginAudienceHelp)
	cmd.Flags().StringVar(&username, "username", "", "the user whose trust policy applies")
	cmd.Flags().StringVar(&outputPath, "output", "", "append NUGET_API_KEY=... to this file (default $GITHUB_OUTPUT, else print the key)")
	cobra.CheckErr(cmd.MarkFlagRequired("username"))
	return cmd
}
