import java.io.*;
import java.math.*;
import java.util.*;
import java.util.function.*;
import java.util.stream.*;

/** The class-data archive holds the classes that are loaded to compile this, so it has what programs commonly have. */
public class Sample {
    enum Colour { RED, GREEN }

    interface Shape { double area(); }

    static class Pair<T extends Comparable<T>> implements Comparable<Pair<T>> {
        final T first;

        Pair(T first) { this.first = first; }

        @Override
        public int compareTo(Pair<T> other) { return first.compareTo(other.first); }
    }

    public static void main(String[] args) throws Exception {
        Scanner scanner = new Scanner(new ByteArrayInputStream("3 4.5 word 6\n".getBytes()));
        int count = scanner.nextInt();
        double size = scanner.nextDouble();
        String word = scanner.next();
        long[][] table = new long[count][(int) scanner.nextLong()];
        try (BufferedReader reader = new BufferedReader(new InputStreamReader(System.in))) {
            new StringTokenizer(word + reader.readLine()).nextToken();
        } catch (IOException | RuntimeException error) {
            throw new IllegalStateException(error);
        } finally {
            Arrays.sort(table[0]);
        }

        List<Integer> numbers = new ArrayList<>(Arrays.asList(3, 1, 2));
        Map<String, List<Integer>> groups = new TreeMap<>();
        for (int number : numbers) {
            groups.computeIfAbsent(number % 2 == 0 ? "even" : "odd", key -> new LinkedList<>()).add(number);
        }
        numbers.sort(Comparator.comparing(Integer::intValue).reversed());
        Queue<Pair<String>> queue = new PriorityQueue<>(List.of(new Pair<>(word)));
        Deque<Set<Long>> stack = new ArrayDeque<>(List.of(new HashSet<>(), new TreeSet<>(), new LinkedHashSet<>()));
        Function<Integer, String> name = number -> word + number;
        Shape square = new Shape() {
            public double area() { return Math.pow(size, 2); }
        };
        switch (Colour.RED) {
            case RED: count++; break;
            default: assert count > 0 : "count";
        }
        switch (word) {
            case "word": while (count < 9) count += 2;
        }

        PrintWriter out = new PrintWriter(new BufferedWriter(new OutputStreamWriter(System.out)));
        out.println(numbers.stream().filter(number -> number > 1).map(name).sorted().collect(Collectors.joining(",")));
        out.println(IntStream.range(0, count).boxed().collect(Collectors.toList()).stream().mapToInt(n -> n).sum());
        out.println(BigInteger.TEN.pow(count) + " " + new BigDecimal("1.5") + groups + queue.size() + stack);
        out.printf("%d %s %.2f%n", new Random(1).nextInt(), Optional.of(word.split("\\s+")[0]), square.area());
        out.flush();
    }
}
