// Command bfd-lab runs the demos, the benchmark and the HAL conformance suite.
package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/bfd-agent/bfd-agent/cmd/bfd-lab/internal/bench"
	"github.com/bfd-agent/bfd-agent/platform/lab"
)

func main() {
	root := &cobra.Command{
		Use: "bfd-lab", Short: "Try bfd-agent in network namespaces", SilenceUsage: true, SilenceErrors: true,
	}
	var options bench.Options
	measure := &cobra.Command{
		Use:       "bench [MEASURE...]",
		Short:     "Measure bfd-agent, BIRD and FRR side by side",
		ValidArgs: bench.Names(),
		Args:      cobra.OnlyValidArgs,
		RunE: func(_ *cobra.Command, args []string) error {
			return isolated(func(bin, dir string) error {
				options.Bin = bin
				options.Dir = dir
				options.Only = args
				return bench.Run(options)
			})
		},
	}
	measure.Flags().StringVar(&options.Page, "page", "",
		"`FILE` whose table is replaced after a full run; the chart goes beside it")
	measure.Flags().Float64Var(&options.Scale, "scale", 1, "multiplies every measuring time")
	measure.Flags().StringSliceVar(&options.Speakers, "speakers", nil,
		"measure only these of ebpf, software, BIRD2, BIRD3 and FRR")
	measure.Flags().IntVar(&options.Routes, "routes", bench.FullTable, "how many routes a big table has")
	root.AddCommand(measure, conformance(), bench.Spinner(), bench.Meter(), demoCommand(), chassisCommand())
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "bfd-lab:", err)
		os.Exit(1)
	}
}

// isolated runs work in a namespace of its own. It passes the directory with our
// programs, and one that is removed afterwards.
func isolated(work func(bin, dir string) error) error {
	if err := lab.Isolate(); err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "bfd-lab")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	interrupted := make(chan os.Signal, 1)
	done := make(chan error, 1)
	signal.Notify(interrupted, syscall.SIGINT, syscall.SIGTERM)
	go func() { done <- work(filepath.Dir(self), dir) }()
	select {
	case s := <-interrupted:
		return fmt.Errorf("stopped by a signal: %v", s) // and all else ends with this process
	case err := <-done:
		return err
	}
}
