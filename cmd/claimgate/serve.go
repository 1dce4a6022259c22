package main

import (
	"errors"
	"net"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/claimgate/claimgate/internal/cli/dev"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/doors"
	"github.com/claimgate/claimgate/internal/server"
)

func serveCommand() *cobra.Command {
	var development bool
	cmd := &cobra.Command{
		Use:   "serve (CONFIG... | --dev)",
		Short: "Run the configured doors",
		Long: `Run the configured doors. Later files merge over earlier ones: maps by key, lists whole.
Flags win over CLAIMGATE_ variables, which win over the files.
The files are read again when they change and on SIGHUP.`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			switch {
			case development == (len(paths) > 0):
				return errors.New("serve needs either configuration files or --dev")
			case development:
				return serveSandbox(cmd)
			}
			return serve(cmd, loaderFor(cmd, paths...), func(s *server.Server) (net.Listener, error) { return s.Listen(cmd.Context()) })
		},
	}
	cmd.Flags().BoolVar(&development, "dev", false, "run on loopback with a built-in issuer, a temporary registry and an example policy")
	for _, f := range settingFlags {
		cmd.Flags().String(f.name, "", f.usage+" ("+f.key+")")
	}
	choices(cmd, "log-level", config.Level("").Choices()...)
	return cmd
}

// settingFlags are text, so that their values meet the same checks as those in a file.
var settingFlags = []struct{ name, key, usage string }{
	{"address", "http.address", "the `address` to listen on"},
	{"port", "http.port", "the `port` to listen on"},
	{"external-url", "http.externalUrl", "the `URL` at which clients reach the server"},
	{"log-level", "log.level", "the least `level` that is logged"},
}

func loaderFor(cmd *cobra.Command, paths ...string) door.Loader {
	loader := doors.Files(paths...)
	loader.Flags = map[string]*pflag.Flag{}
	for _, f := range settingFlags {
		loader.Flags[f.key] = cmd.Flags().Lookup(f.name)
	}
	return loader
}

func serve(cmd *cobra.Command, loader door.Loader, listen func(*server.Server) (net.Listener, error)) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	s, err := server.New(cmd.Context(), loader)
	if err != nil {
		return err
	}
	defer s.Close()
	listener, err := listen(s)
	if err != nil {
		return failed(err)
	}
	return failed(s.Serve(cmd.Context(), listener, hangups))
}

func serveSandbox(cmd *cobra.Command) error {
	// A flag wins over the rest, so this holds whatever is set in the environment or edited in the file.
	if !cmd.Flags().Changed("address") {
		if err := cmd.Flags().Set("address", "127.0.0.1"); err != nil {
			return failed(err)
		}
	}
	sandbox, err := dev.Start()
	if err != nil {
		return failed(err)
	}
	defer sandbox.Close()
	return serve(cmd, loaderFor(cmd, sandbox.ConfigPath()), func(s *server.Server) (net.Listener, error) {
		listener, err := s.Listen(cmd.Context())
		if err != nil && os.Getenv("CLAIMGATE_HTTP_PORT") == "" && !cmd.Flags().Changed("port") { // the default port is taken
			listener, err = (&net.ListenConfig{}).Listen(cmd.Context(), "tcp", net.JoinHostPort(strings.Trim(cmd.Flag("address").Value.String(), "[]"), "0"))
		}
		if err != nil {
			return nil, err
		}
		return listener, sandbox.Welcome(cmd.OutOrStdout(), listener.Addr().String())
	})
}
