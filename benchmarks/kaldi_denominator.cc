// Times Kaldi's denominator computation for mmi.py, which compiles this against an installed Kaldi.
//
//     kaldi_denominator ARCS SCORES BATCH FRAMES COLUMNS GRADIENT
//
// ARCS has a line for each arc: source, destination, column and log weight. SCORES holds float32 (frames, batch,
// columns), and GRADIENT is written likewise. Each line of input runs it once, and prints the seconds that this took.

#include <chrono>
#include <fstream>
#include <iostream>

#include "chain/chain-denominator.h"
#include "fstext/fstext-utils.h"

int main(int, char **argv) {
  fst::StdVectorFst graph;
  std::ifstream arcs(argv[1]);
  int source, destination, column;
  for (float weight; arcs >> source >> destination >> column >> weight;) {
    while (graph.NumStates() <= std::max(source, destination)) graph.SetFinal(graph.AddState(), 0);
    graph.AddArc(source, fst::StdArc(column + 1, column + 1, -weight, destination));
  }
  graph.SetStart(0);
  // As Kaldi's own graphs are, which halves the states of the chain topology.
  fst::MinimizeEncoded(&graph, 1e-6);

  const int batch = std::stoi(argv[3]), frames = std::stoi(argv[4]), columns = std::stoi(argv[5]);
  kaldi::Matrix<float> table(frames * batch, columns, kaldi::kUndefined, kaldi::kStrideEqualNumCols);
  const std::streamsize bytes = sizeof(float) * frames * batch * columns;
  std::ifstream(argv[2], std::ios::binary).read(reinterpret_cast<char *>(table.Data()), bytes);
  const kaldi::CuMatrix<float> scores(table);
  const kaldi::chain::DenominatorGraph denominator(graph, columns);
  kaldi::chain::ChainTrainingOptions options;
  options.leaky_hmm_coefficient = 1e-20;

  for (std::string line; std::getline(std::cin, line);) {
    const auto began = std::chrono::steady_clock::now();
    kaldi::CuMatrix<float> gradient(frames * batch, columns);
    kaldi::chain::DenominatorComputation computation(options, denominator, batch, scores);
    computation.Forward();
    computation.Backward(1, &gradient);
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - began;
    gradient.CopyToMat(&table);
    std::ofstream(argv[6], std::ios::binary).write(reinterpret_cast<const char *>(table.Data()), bytes);
    std::cout << seconds.count() << " " << graph.NumStates() << std::endl;
  }
}
