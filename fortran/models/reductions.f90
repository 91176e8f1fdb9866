!> Hankel singular values and balanced reduction of a stable model, by the square-root method on the
!> Cholesky factors of its Gramians (Tombs and Postlethwaite 1987).
module reductions
   use dense_dp, only: frobenius, times
   use hammarling, only: find_gramian_factor
   use kinds, only: dp
   use patterns, only: pattern
   use singular_values, only: decompose_singular
   use triangular_models, only: dual_of, triangular_model
   implicit none
   private
   public :: resolvent_size, factors_of, h2_error, most_sensitive_frequencies, &
      find_hankel_values

   !> The Gramians are right right' and left left'.
   type, public :: gramian_pair
      real(dp), allocatable :: right(:, :), left(:, :)
   end type gramian_pair

contains

   !> That of the observability Gramian only if `both`.
   type(gramian_pair) function factors_of(form, both) result(factors)
      type(triangular_model), intent(in) :: form
      logical, intent(in) :: both
      type(triangular_model) :: dual
      real(dp), allocatable :: used(:, :)

      allocate (factors%right, mold=form%t)
      used = form%b
      call find_gramian_factor(form%t, used, factors%right)
      if (.not. both) return
      dual = dual_of(form)
      allocate (factors%left, mold=form%t)
      call find_gramian_factor(dual%t, dual%b, factors%left)
      dual%t = factors%left(size(form%t, 1):1:-1, :)
      call move_alloc(dual%t, factors%left)
   end function factors_of

   !> About the largest norm of (jw - T)^-1, whose inverse is the least change of T that takes a
   !> pole to the axis. It is the peak gain between an input and an output with no structure, which
   !> the sum of their Hankel values bounds. The trace of one Gramian is a cheaper bound, with the
   !> square of the poles' condition in it, and is returned if it is `small_enough`.
   real(dp) function resolvent_size(form, small_enough) result(bound)
      type(triangular_model), intent(in) :: form
      real(dp), intent(in) :: small_enough
      type(triangular_model) :: probe
      type(gramian_pair) :: factors
      integer :: n, i

      n = size(form%t, 1)
      probe%t = form%t
      do i = 1, n
         probe%t(i, i) = -abs(probe%t(i, i))
      end do
      probe%b = pattern(n, 1, 1)
      factors = factors_of(probe, .false.)
      bound = frobenius(factors%right)**2
      if (bound <= small_enough) return
      probe%c = pattern(1, n, 2)
      probe%d = pattern(1, 1, 1)
      probe%poles = form%poles
      factors = factors_of(probe, .true.)
      bound = sum(norm2(times("TN", factors%left, factors%right), 1))
   end function resolvent_size

   !> About how far the H2 `norm` moves, for the changes of `response_error`. A change D of T adds
   !> 2 trace(Q D P) to its square, and the size of PQ is seen on a few vectors.
   real(dp) function h2_error(form, factors, norm, t_error, bc_error) result(error)
      type(triangular_model), intent(in) :: form
      type(gramian_pair), intent(in) :: factors
      real(dp), intent(in) :: norm, t_error, bc_error
      integer, parameter :: probes = 4

      associate (n => size(form%t, 1), u => factors%right, l => factors%left)
         error = frobenius(times("NN", u, times("TN", u, times("NN", l, times("TN", l, &
                                                                         pattern(n, probes, 1))))))
         error = t_error*error/(sqrt(real(n, dp))*max(norm, tiny(norm))) &
                 + bc_error*(frobenius(form%c)*frobenius(u) + frobenius(l)*frobenius(form%b))
      end associate
   end function h2_error

   !> The frequencies of at most so many modes whose change would move the response the most, as far
   !> as the diagonals of the Gramians tell. Each state has the spectrum of its own pole. Those of a
   !> multiple pole count together, since the input excites one and the output sees another.
   pure function most_sensitive_frequencies(form, factors, most) result(frequencies)
      type(triangular_model), intent(in) :: form
      type(gramian_pair), intent(in) :: factors
      integer, intent(in) :: most
      real(dp) :: frequencies(min(most, size(form%t, 1))), weights(size(form%t, 1))
      real(dp), dimension(size(weights)) :: excited, seen, density
      integer :: k

      excited = sum(factors%right**2, 2)
      seen = sum(factors%left**2, 2)
      associate (poles => form%poles%values)
         do k = 1, size(poles)
            density = abs(poles%re)/max(poles%re**2 + (abs(poles%im) - abs(poles(k)%im))**2, &
                                        tiny(seen))
            weights(k) = sum(density*excited)*sum(density*seen)
         end do
         do k = 1, size(frequencies)
            frequencies(k) = abs(aimag(poles(maxloc(weights, 1))))
            where (abs(poles%im) == frequencies(k)) weights = -1
         end do
      end associate
   end function most_sensitive_frequencies

   !> The values, the largest first. `projections` has the states whose values are more than
   !> rounding, in the basis in which both Gramians are diagonal and equal: z = left' x and x =
   !> right z. If the factors `are_graded`, a small value is as accurate as a large one.
   subroutine find_hankel_values(factors, are_graded, values, ok, projections)
      type(gramian_pair), intent(in) :: factors
      logical, intent(in) :: are_graded
      real(dp), allocatable, intent(out) :: values(:)
      logical, intent(out) :: ok
      type(gramian_pair), intent(out), optional :: projections
      real(dp), allocatable :: right(:, :), left(:, :), u(:, :), v(:, :), whole(:, :)
      real(dp) :: noise(size(factors%left, 1)), least
      integer, allocatable :: rows(:), columns(:)
      integer :: n, rank, k
      logical :: has_row(size(noise)), has_column(size(noise))

      n = size(noise)
      allocate (values(n), source=0.0_dp)
      ok = frobenius(factors%left)*frobenius(factors%right) <= huge(values)
      if (.not. ok) return
      whole = times("TN", factors%left, factors%right)
      ! The values of most plants fall fast, and so do the columns of the factors.
      least = merge(-1.0_dp, (epsilon(values)*frobenius(whole)/(4*max(1, n)))**2, are_graded)
      do k = 1, n
         has_row(k) = sum(whole(k, :)**2) > least
         has_column(k) = sum(whole(:, k)**2) > least
      end do
      if (.not. all(has_row .and. has_column)) then
         rows = pack([(k, k=1, n)], has_row)
         columns = pack([(k, k=1, n)], has_column)
         left = whole(rows, columns)
         call move_alloc(left, whole)
      end if
      call decompose_singular(whole, are_graded, present(projections), values, u, v, ok)
      if (.not. (ok .and. present(projections))) return
      noise = n*epsilon(values)*maxval(values)
      rank = merge(count(values > 0), count(values > noise), are_graded)
      if (allocated(rows)) then
         left = times("NN", factors%left(:, rows), u(:, :rank))
         right = times("NN", factors%right(:, columns), v(:, :rank))
      else
         left = times("NN", factors%left, u(:, :rank))
         right = times("NN", factors%right, v(:, :rank))
      end if
      if (are_graded) then
         ! How far each value moves when every row of the factors changes in its last bits.
         noise(:rank) = n*epsilon(values)*(matmul(norm2(factors%right, 2), abs(left)) &
                                           + matmul(norm2(factors%left, 2), abs(right)))
         rank = findloc([values(:rank) > noise(:rank), .false.], .false., 1) - 1
         left = left(:, :rank)
         right = right(:, :rank)
      end if
      do k = 1, rank
         left(:, k) = left(:, k)*(1/sqrt(values(k)))
         right(:, k) = right(:, k)*(1/sqrt(values(k)))
      end do
      call move_alloc(left, projections%left)
      call move_alloc(right, projections%right)
   end subroutine find_hankel_values
end module reductions
