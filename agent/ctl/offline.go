package ctl

import (
	"bytes"
	"fmt"
	"os"
	"os/signal"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/term"

	"github.com/bfd-agent/bfd-agent/agent/internal/frrconf"
	"github.com/bfd-agent/bfd-agent/agent/internal/os9"
	"github.com/bfd-agent/bfd-agent/agent/internal/textfile"
)

// The commands here need no agent, and have nothing to finish when interrupted.

func importer() *cobra.Command {
	return group("import", "Convert another product's configuration", importOS9(), importFRR())
}

const importHelp = "BFD lines that cannot be carried over are named on standard error. " +
	"FILE may be - for standard input."

func importOS9() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "os9 FILE",
		Short: "Turn Dell OS9's show running-config into a configuration file",
		Args:  cobra.ExactArgs(1),
		Long: "Turn a saved show running-config of Dell OS9 into a configuration file, on standard output.\n" +
			importHelp,
	}
	renames := cmd.Flags().StringArray("rename", nil,
		"`OS9=LINUX` name of an interface, as in 'Te 0/1=eth0'; may be repeated")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		return convert(args[0], func(capture []byte) ([]byte, []os9.Note, error) {
			return os9.Import(capture, *renames)
		})
	}
	return cmd
}

func importFRR() *cobra.Command {
	return &cobra.Command{
		Use:   "frr FILE",
		Short: "Turn the bfd block of FRR's frr.conf into a configuration file",
		Args:  cobra.ExactArgs(1),
		Long: "Turn the peers and profiles of an frr.conf into a configuration file, on standard output.\n" +
			importHelp,
		RunE: func(_ *cobra.Command, args []string) error { return convert(args[0], frrconf.Import) },
	}
}

// convert runs an importer on a file, and prints what comes of it.
func convert[Note fmt.Stringer](name string, run func([]byte) ([]byte, []Note, error)) error {
	signal.Reset()
	read := textfile.Read
	if name == "-" {
		read = func(string) ([]byte, error) { return textfile.ReadAll("standard input", os.Stdin) }
	}
	text, err := read(name)
	if err != nil {
		return err
	}
	yaml, notes, err := run(text)
	for _, note := range notes {
		fmt.Fprintln(os.Stderr, printable(name+":"+note.String(), ""))
	}
	if err == nil {
		_, err = os.Stdout.Write(yaml)
	}
	return err
}

func hashPassword() *cobra.Command {
	return &cobra.Command{
		Use:   "hash-password",
		Short: "Hash a gNMI user's password, read from standard input",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			password, err := readPassword()
			if err != nil {
				return err
			}
			const longest = 72
			if len(password) == 0 || len(password) > longest ||
				bytes.ContainsFunc(password, func(r rune) bool { return r < ' ' || r > '~' }) {
				return fmt.Errorf("a password is 1 to %d printable ASCII characters, which is what gRPC can carry",
					longest)
			}
			hash, err := bcrypt.GenerateFromPassword(password, bcrypt.DefaultCost)
			if err == nil {
				_, err = fmt.Println(string(hash))
			}
			return err
		},
	}
}

func readPassword() ([]byte, error) {
	if fd := int(os.Stdin.Fd()); term.IsTerminal(fd) {
		fmt.Fprint(os.Stderr, "Password: ")
		defer fmt.Fprintln(os.Stderr)
		return term.ReadPassword(fd)
	}
	signal.Reset()
	password, err := textfile.ReadAll("standard input", os.Stdin)
	return bytes.TrimRight(password, "\r\n"), err
}
